// Weibull regression with a log link on its scale.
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


  vector<lower=0>[N] y;
  array[N] int censoring;  // 0 none, -1 left, 1 right, 2 between y and y_end
  vector[N] y_end;
  int<lower=1> K_shape;
  matrix[N, K_shape] x_shape;
  real origin_shape;
}
parameters {
  vector[P] theta;
}
model {
  theta ~ normal(prior_location, prior_scale);
  vector[N] eta = x * theta[1 : K];
  if (has_offset) {
    eta += row_offset;
  }
  vector[N] eta_shape = origin_shape + x_shape * segment(theta, K + 1, K_shape);
  for (n in 1 : N) {
    real shape = exp(eta_shape[n]);
    target += likelihood_power * (censoring[n] == 0 ? weibull_lpdf(y[n] | shape, exp(eta[n]))
        : censoring[n] == -1 ? log1m_exp(-exp((log(y[n]) - eta[n]) * shape))
        : censoring[n] == 1 ? -exp((log(y[n]) - eta[n]) * shape)
        : log_diff_exp(-exp((log(y[n]) - eta[n]) * shape), -exp((log(y_end[n]) - eta[n]) * shape)));
  }
}

