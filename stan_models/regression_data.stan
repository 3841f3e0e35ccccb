// The data that every built-in regression takes. The predictors arrive standardised.
int<lower=0> N;
int<lower=1> K;  // columns of x, counting the column of ones if there is an intercept
matrix[N, K] x;
int<lower=0, upper=1> has_offset;
vector[has_offset * N] row_offset;
vector[K] prior_location;
vector<lower=0>[K] prior_scale;
real<lower=0> likelihood_power;
