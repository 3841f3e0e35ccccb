# Writes each table, and mgcv's or glmmTMB's fitted linear predictor with its standard error.
suppressPackageStartupMessages({
  library(mgcv)
  library(glmmTMB)
})
out <- commandArgs(trailingOnly = TRUE)[1]

save_fit <- function(name, table, fit) {
  write.csv(table, file.path(out, paste0(name, ".csv")), row.names = FALSE)
  fitted <- predict(fit, se.fit = TRUE)
  write.csv(data.frame(estimate = fitted$fit, error = fitted$se.fit), file.path(out, paste0(name, "-fit.csv")))
}
smooth <- function(name, table, formula, ...) {
  save_fit(name, table, gam(formula, data = table, method = "REML", ...))
}

smooth("mcycle", MASS::mcycle, accel ~ s(times, k = 20, bs = "cr"))
smooth("air", na.omit(airquality), log(Ozone) ~ s(Wind, bs = "cr") + s(Temp, bs = "cr") + s(Solar.R, bs = "cr"))
smooth("pima", MASS::Pima.te, type ~ s(age, bs = "cr") + s(bmi, bs = "cr") + glu, family = binomial)
smooth("chicks", ChickWeight, log(weight) ~ Diet + s(Time, by = Diet, k = 6, bs = "cr"))
smooth("quakes", quakes, log(depth) ~ te(long, lat))
heat <- data.frame(heat = c(nottem), month = c(cycle(nottem)), year = c(floor(time(nottem))))
smooth("nottingham", heat, heat ~ s(month, bs = "cc") + s(year, bs = "cr"), knots = list(month = c(0, 12)))

belts <- data.frame(Seatbelts, t = seq_len(nrow(Seatbelts)), month = c(cycle(Seatbelts)))
series <- cbind(belts, time = factor(belts$t), all = 1)
fit <- glmmTMB(drivers ~ law + log(PetrolPrice) + t + factor(month) + ar1(time + 0 | all), series, poisson)
save_fit("belts", belts, fit)
