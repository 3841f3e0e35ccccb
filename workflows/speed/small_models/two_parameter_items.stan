// Right or wrong answers, with an ability for each person, and a difficulty and a discrimination for each item.
data {
  int items, people;
  array[items, people] int<lower=0, upper=1> right;
}
parameters {
  real<lower=0> sd_ability, sd_discrimination, sd_difficulty;
  real mean_difficulty;
  vector[people] ability;
  vector<lower=0>[items] discrimination;
  vector[items] difficulty;
}
model {
  [sd_ability, sd_discrimination, sd_difficulty] ~ cauchy(0, 2);
  mean_difficulty ~ normal(0, 5);
  ability ~ normal(0, sd_ability);
  discrimination ~ lognormal(0, sd_discrimination);
  difficulty ~ normal(mean_difficulty, sd_difficulty);
  for (item in 1:items) right[item] ~ bernoulli_logit(discrimination[item] * (ability - difficulty[item]));
}
