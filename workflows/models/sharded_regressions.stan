// Six regressions in one program, so that it is compiled once. A shard sets the two powers.
data {
  int<lower=1, upper=6> family; // logistic, Poisson, Gaussian, negative binomial, Student, zero-inflated Poisson
  int N, K, scales, shares;
  matrix[N, K] x;
  vector[N] y;
  array[N] int counts;
  real prior_power, likelihood_power;
}
parameters {
  vector[K] beta;
  vector<lower=0>[scales] scale;
  vector<lower=0, upper=1>[shares] share;
}
model {
  real likelihood = 0;
  if (family == 1) {
    likelihood = bernoulli_logit_glm_lupmf(counts | x, 0, beta);
  } else if (family == 2) {
    likelihood = poisson_log_glm_lupmf(counts | x, 0, beta);
  } else if (family == 3) {
    likelihood = normal_id_glm_lupdf(y | x, 0, beta, scale[1]);
  } else if (family == 4) {
    likelihood = neg_binomial_2_log_glm_lupmf(counts | x, 0, beta, scale[1]);
  } else if (family == 5) {
    likelihood = student_t_lupdf(y | 4, x * beta, scale[1]);
  } else {
    vector[N] eta = x * beta;
    vector[N] is_zero = 1 - fmin(y, 1);
    vector[N] drawn = log1m(share[1]) + y .* eta - exp(eta);
    likelihood = dot_product(1 - is_zero, drawn) + dot_product(is_zero, log(share[1] + exp(drawn .* is_zero)));
  }
  target += likelihood_power * likelihood;
  target += prior_power * (normal_lupdf(beta | 0, 5) + lognormal_lupdf(scale | 0, 2) + beta_lupdf(share | 2, 2));
}
