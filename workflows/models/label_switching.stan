// Two components with no order between them: swapping their labels gives a second mode.
data {
  int<lower=0> N;
  vector[N] y;
  real<lower=0> likelihood_power;
}
parameters {
  vector[2] mu;
  real<lower=0, upper=1> share;
}
model {
  mu ~ normal(0, 5);
  target += likelihood_power
            * sum(log(share * exp(-0.5 * square(y - mu[1])) + (1 - share) * exp(-0.5 * square(y - mu[2]))));
}
