// Each child's age, from graded signs whose thresholds are known. The children share no parameter.
data {
  int children, signs;
  array[signs] vector[3] thresholds;
  vector[signs] sharpness;
  array[children, signs] int grade;  // zero if it is missing
}
parameters {
  vector[children] age;
}
model {
  age ~ normal(0, 36);
  for (child in 1:children) {
    for (sign in 1:signs) {
      if (grade[child, sign]) {
        grade[child, sign] ~ ordered_logistic(sharpness[sign] * age[child], sharpness[sign] * thresholds[sign]);
      }
    }
  }
}
