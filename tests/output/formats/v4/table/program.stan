// Poisson regression with a log link.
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


  array[N] int<lower=0> y;
}
transformed data {
  // The term of the log likelihood that is linear in theta needs only this sum over rows.
  vector[K] x_y = x' * to_vector(y);
}
parameters {
  vector[K] theta;
}
model {
  theta ~ normal(prior_location, prior_scale);
  if (has_offset) {
    target += likelihood_power * (dot_product(x_y, theta) - sum(exp(row_offset + x * theta)));
  } else {
    target += likelihood_power * (dot_product(x_y, theta) - sum(exp(x * theta)));
  }
}

