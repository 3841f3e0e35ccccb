// Negative binomial regression with a log link: the variance is mu + mu^2 / phi.
data {
#include regression_data.stan
  array[N] int<lower=0> y;
  real<lower=0> noise_prior_scale;
}
parameters {
  vector[K] theta;
  real<lower=0> phi;
}
model {
  theta ~ normal(prior_location, prior_scale);
  // A half-normal prior on 1 / sqrt(phi), with its Jacobian.
  target += -0.5 / (phi * square(noise_prior_scale)) - 1.5 * log(phi);
  if (has_offset) {
    target += likelihood_power * neg_binomial_2_log_glm_lupmf(y | x, row_offset, theta, phi);
  } else {
    target += likelihood_power * neg_binomial_2_log_glm_lupmf(y | x, 0, theta, phi);
  }
}
