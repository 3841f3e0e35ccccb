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
  int<lower=0> D;  // default priors
  matrix[D, K] prior_whitening;
  real<lower=0> sd_prior_scale;
  real<lower=0> cor_prior;
  real<lower=0> sd_prior_freedom;
  int<lower=1> J1;
  array[N] int<lower=1, upper=J1> level1;
}
parameters {
  vector[K] theta;
  vector<lower=0>[1] tau;
  vector[J1] z1;
}
model {
  // A factor's levels are exchangeable, so its contrasts are correlated.
  if (D > 0) {
    target += -0.5 * dot_self(prior_whitening * ((theta - prior_location) ./ prior_scale));
  }
  vector[N] eta = x * theta;
  if (has_offset) {
    eta += row_offset;
  }
  tau ~ student_t(sd_prior_freedom, 0, sd_prior_scale);
  z1 ~ std_normal();
  vector[J1] r1 = tau[1] * z1;
  eta += r1[level1];
  target += likelihood_power * poisson_log_lupmf(y | eta);
}

