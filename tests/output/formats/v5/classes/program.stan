// Multinomial logistic regression. The first class is the reference.
data {
  int<lower=1> P;  // coefficients

// The data that every built-in regression takes. The predictors arrive standardised.
int<lower=0> N;
int<lower=1> K;  // columns of x, counting the column of ones if there is an intercept
matrix[N, K] x;
int<lower=0, upper=1> has_offset;
vector[has_offset * N] row_offset;
vector[P] prior_location;
vector<lower=0>[P] prior_scale;
real<lower=0> likelihood_power;


  int<lower=2> L;
  array[N] int<lower=1, upper=L> y;
}
transformed data {
  // The term of the log likelihood that is linear in theta needs only this sum over rows.
  vector[P] x_y = to_vector(x' * identity_matrix(L)[y, 2 : L]);
}
parameters {
  vector[P] theta;
}
model {
  theta ~ normal(prior_location, prior_scale);
  matrix[N, L - 1] eta = x * to_matrix(theta, K, L - 1);
  if (has_offset) {
    eta += rep_matrix(row_offset, L - 1);
  }
  vector[N] odds = exp(eta) * rep_vector(1, L - 1);
  target += likelihood_power * (dot_product(x_y, theta) - sum(log1p(odds)));
}

