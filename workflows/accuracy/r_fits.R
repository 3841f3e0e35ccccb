# Writes public tables of the survival, MASS, lme4 and glmmTMB packages, and R's fits to them, into a folder.
suppressMessages({library(survival); library(glmmTMB)})
folder <- commandArgs(trailingOnly = TRUE)[1]

save_fit <- function(name, table, estimates, errors) {
  write.csv(table, file.path(folder, paste0(name, ".csv")), row.names = FALSE)
  write.csv(data.frame(estimate = estimates, error = errors), file.path(folder, paste0(name, "-fit.csv")), row.names = FALSE)
}

# The last estimate is the logarithm of the scale.
by_survreg <- function(name, formula, table, dist) {
  fit <- summary(survreg(formula, table, dist = dist))$table
  save_fit(name, table, fit[, 1], fit[, 2])
}

# The mean's coefficients, then the dispersion's, and then those of the zeros.
by_glmmtmb <- function(name, table, ...) {
  fit <- do.call(rbind, summary(glmmTMB(data = table, ...))$coefficients[c("cond", "disp", "zi")])
  save_fit(name, table, fit[, 1], fit[, 2])
}

by_survreg("lung", Surv(time, status) ~ age + sex + ph.ecog, lung, "weibull")
by_survreg("veteran", Surv(time, status) ~ karno + trt, veteran, "lognormal")
by_survreg("flchain", Surv(futime + 1, death) ~ age + sex + kappa, flchain, "weibull")
detected <- transform(pbc, seen = copper > 30, level = log(pmax(copper, 30)))
by_survreg("pbc", Surv(level, seen, type = "left") ~ age + log(bili), detected, "gaussian")
years <- floor(rotterdam$dtime / 365)
visits <- transform(rotterdam, from = ifelse(years > 0, years, NA), to = ifelse(death == 1, years + 1, NA))
by_survreg("rotterdam", Surv(from, to, type = "interval2") ~ age + nodes, visits, "weibull")

by_glmmtmb("gbsg", gbsg, formula = log(size) ~ age + nodes, dispformula = ~ age + meno)
by_glmmtmb("salamanders", Salamanders, formula = count ~ mined + DOP + (1 | site), ziformula = ~ mined, family = truncated_poisson)
by_glmmtmb("owls", Owls, formula = SiblingNegotiation ~ FoodTreatment + ArrivalTime + (1 | Nest), ziformula = ~ FoodTreatment, family = truncated_nbinom2)
by_glmmtmb("owls-inflated", Owls, formula = SiblingNegotiation ~ FoodTreatment + ArrivalTime + (1 | Nest), ziformula = ~ FoodTreatment, dispformula = ~ FoodTreatment, family = nbinom2)
by_glmmtmb("receptors", rotterdam, formula = pgr ~ age + grade, ziformula = ~ grade, dispformula = ~ meno, family = ziGamma(link = "log"))

by_glm <- function(name, formula, table, family, start = NULL) {
  model <- glm(formula, family, table, start = start)
  stopifnot(model$converged)
  fit <- summary(model)$coefficients
  save_fit(name, table, fit[, 1], fit[, 2])
}

by_glm("menarche", cbind(Menarche, Total - Menarche) ~ Age, MASS::menarche, binomial("probit"))
by_glm("deaths", death ~ age + nodes, rotterdam, binomial("cloglog"))
by_glm("relapses", status ~ hormon + meno, gbsg, binomial("log"))
by_glmmtmb("sizes", gbsg, formula = size ~ age + nodes, family = Gamma("identity"), start = list(beta = c(25, 0, 1)))
ordered <- summary(MASS::polr(factor(grade) ~ age + nodes, gbsg, method = "probit", Hess = TRUE))$coefficients
save_fit("grades", gbsg, ordered[1:2, 1], ordered[1:2, 2])
by_glmmtmb("present", Salamanders, formula = I(count > 0) ~ mined + DOP + (1 | site), family = binomial("probit"))
by_glmmtmb("herds", lme4::cbpp, formula = cbind(incidence, size - incidence) ~ period, family = betabinomial)
by_glmmtmb("sites", Salamanders, formula = count ~ DOP, ziformula = ~ DOP + (1 | site), family = poisson)
by_glmmtmb("nests", Owls, formula = SiblingNegotiation ~ FoodTreatment + ArrivalTime + (1 | Nest), ziformula = ~ FoodTreatment + (1 | Nest), family = truncated_nbinom2)
