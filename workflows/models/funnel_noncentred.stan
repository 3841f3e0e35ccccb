// The same posterior as funnel.stan, in the form that NUTS can sample.
data {
  int<lower=0> N;
  int<lower=1> J;
  array[N] int<lower=1, upper=J> group;
  vector[N] y;
  real<lower=0> likelihood_power;
}
parameters {
  real<lower=0> tau;
  vector[J] standard;
}
transformed parameters {
  vector[J] effect = tau * standard;
}
model {
  tau ~ normal(0, 1);
  standard ~ std_normal();
  target += likelihood_power * normal_lpdf(y | effect[group], 10);
}
