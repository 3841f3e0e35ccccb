// Logistic regression.
data {
#include regression_data.stan
  array[N] int<lower=0, upper=1> y;
}
parameters {
  vector[K] theta;
}
model {
  theta ~ normal(prior_location, prior_scale);
  if (has_offset) {
    target += likelihood_power * bernoulli_logit_glm_lupmf(y | x, row_offset, theta);
  } else {
    target += likelihood_power * bernoulli_logit_glm_lupmf(y | x, 0, theta);
  }
}
