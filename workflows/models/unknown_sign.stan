// Only the square of `a` reaches the data, so the posterior has two mirrored modes.
data {
  int<lower=0> N;
  vector[N] x;
  vector[N] y;
  real<lower=0> likelihood_power;
}
parameters {
  real a;
  real<lower=0> sigma;
}
model {
  a ~ normal(0, 2);
  sigma ~ exponential(1);
  target += likelihood_power * normal_lpdf(y | square(a) * x, sigma);
}
