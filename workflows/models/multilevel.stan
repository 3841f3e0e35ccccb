// Non-centred effects of one factor or two, nested or crossed, with a Poisson, a yes-or-no or a Gaussian
// outcome. The first factor may have slopes, which are correlated with its intercepts.
data {
  int N;
  int K;
  matrix[N, K] x;  // centred
  int<lower=0, upper=1> gaussian, binary;
  array[(1 - gaussian) * N] int counts;
  vector[gaussian * N] y;
  int<lower=1, upper=2> F;
  array[2] int J;
  array[N] int first;
  array[(F - 1) * N] int second;
  int S;
  array[S] vector[N] w;  // the columns whose slopes vary, centred
  real location;
  real unit;
}
parameters {
  real intercept;
  vector[K] beta;
  vector<lower=0>[F] tau;
  vector<lower=0>[S] tau_slopes;
  cholesky_factor_corr[1 + S] L;
  array[gaussian] real<lower=0> sigma;
  vector[J[1]] z_first;
  vector[J[2]] z_second;
  matrix[J[1], S] z_slopes;
}
model {
  vector[J[1]] r_first = intercept + tau[1] * z_first;
  vector[N] effects = r_first[first];
  if (F == 2) {
    vector[J[2]] r_second = tau[2] * z_second;
    effects += r_second[second];
  }
  if (S > 0) {
    matrix[J[1], 1 + S] correlated = append_col(z_first, z_slopes) * L';
    for (s in 1 : S) {
      vector[J[1]] r_slope = tau_slopes[s] * col(correlated, 1 + s);
      effects += r_slope[first] .* w[s];
    }
    tau_slopes ~ student_t(3, 0, 2.5 * unit);
    L ~ lkj_corr_cholesky(1);
    to_vector(z_slopes) ~ std_normal();
  }
  intercept ~ normal(location, 5 * unit);
  beta ~ normal(0, 2.5 * unit);
  tau ~ student_t(3, 0, 2.5 * unit);
  sigma ~ exponential(1 / unit);
  z_first ~ std_normal();
  z_second ~ std_normal();
  if (gaussian) {
    y ~ normal_id_glm(x, effects, beta, sigma[1]);
  } else if (binary) {
    counts ~ bernoulli_logit_glm(x, effects, beta);
  } else {
    counts ~ poisson_log_glm(x, effects, beta);
  }
}
