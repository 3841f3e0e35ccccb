// Linear regression, on a standardised outcome from which any offset has been subtracted.
data {

// The data that every built-in regression takes. The predictors arrive standardised.
int<lower=0> N;
int<lower=1> K;  // columns of x, counting the column of ones if there is an intercept
matrix[N, K] x;
int<lower=0, upper=1> has_offset;
vector[has_offset * N] row_offset;
vector[K] prior_location;
vector<lower=0>[K] prior_scale;
real<lower=0> likelihood_power;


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

