// A Rasch model whose data are counts of each pattern of answers, so that its rows are not its people.
data {
  int people, patterns, items;
  array[patterns] int count;
  array[patterns, items] int pattern;
}
transformed data {
  array[items, people] int right;
  int person = 0;
  for (p in 1:patterns) {
    for (copy in 1:count[p]) {
      person += 1;
      for (item in 1:items) right[item, person] = pattern[p, item];
    }
  }
}
parameters {
  vector[items] difficulty;
  vector[people] ability;
  real<lower=0> scale;
}
model {
  difficulty ~ normal(0, 100);
  scale ~ normal(0, 100);
  ability ~ std_normal();
  for (item in 1:items) right[item] ~ bernoulli_logit(scale * ability - difficulty[item]);
}
generated quantities {
  vector[items] centred_difficulty = difficulty - mean(difficulty);
}
