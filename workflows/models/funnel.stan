// Group effects that the data barely show, in the centred form: a funnel in `tau`.
data {
  int<lower=0> N;
  int<lower=1> J;
  array[N] int<lower=1, upper=J> group;
  vector[N] y;
  real<lower=0> likelihood_power;
}
parameters {
  real<lower=0> tau;
  vector[J] effect;
}
model {
  tau ~ normal(0, 1);
  effect ~ normal(0, tau);
  target += likelihood_power * normal_lpdf(y | effect[group], 10);
}
