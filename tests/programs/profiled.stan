data {
  int<lower=0> N;
  int<lower=1> K;
  matrix[N, K] x;
  vector[N] y;
}
parameters {
  vector[K] b;
}
transformed parameters {
  real total = sum(b);
}
model {
  b ~ normal(0, 0.2);
  profile("likelihood") {
    y ~ normal(x * b, 1);
  }
}
