// Linear regression, on a standardised outcome from which any offset has been subtracted.
data {
#include regression_data.stan
  vector[N] y;
  real<lower=0> noise_prior_scale;
}
parameters {
  vector[K] theta;
  real<lower=0> sigma;
}
model {
  theta ~ normal(prior_location, prior_scale);
  sigma ~ exponential(1 / noise_prior_scale);
  target += likelihood_power * normal_id_glm_lupdf(y | x, 0, theta, sigma);
}
