// Poisson regression with an intercept for each group: y ~ x + (1 | group).
// It is an ordinary program, with nothing in it for sharding:
//   consensus-bary run data.json --model multilevel_poisson.stan
data {
  int<lower=0> N;
  int<lower=1> K;
  int<lower=1> J;  // groups
  matrix[N, K] x;  // the priors suit standardised columns
  array[N] int<lower=1, upper=J> group;
  array[N] int<lower=0> y;
}
parameters {
  real intercept;
  vector[K] beta;
  real<lower=0> tau;  // the sd of the groups' effects
  vector[J] z;
}
transformed parameters {
  vector[J] effect = tau * z;
}
model {
  intercept ~ normal(0, 5);
  beta ~ normal(0, 2.5);
  tau ~ student_t(3, 0, 2.5);
  z ~ std_normal();
  y ~ poisson_log_glm(x, intercept + effect[group], beta);
}
