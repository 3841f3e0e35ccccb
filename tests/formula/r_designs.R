# Writes r_designs.json, the oracle of test_r_habits.py: Rscript r_designs.R > r_designs.json
library(splines)
i <- 1:24
d <- data.frame(y = sin(i), x = (i * 7) %% 25 / 2, z = (i * 5) %% 11 - 4, f = c("b", "c", "a"), k = c(8, 4, 4, 12))
d$b <- i %% 5 %in% c(1, 2)
d$code <- c("7", "2", "A", "2")
terms <- r"(factor(k)
as.factor(k):x
factor(k, levels=c(8, 99, 12, 4))
factor(f, labels=c("u", "v", "u"))
factor(round(z / 5))
as.numeric(k) + as.numeric(x > 5) + as.integer(-x)
as.numeric(as.character(factor(k)))
as.numeric(cut(x, c(-9, -5, 3, 6, Inf)))
ifelse(x > 5, z, 0)
ifelse(f == "a" & x > 3, "u", ifelse(z > 0, "v", "w"))
relevel(factor(f), ref="b")
relevel(factor(k), 3)
interaction(f, k)
cut(z, breaks=c(-Inf, 0, 2, Inf))
cut(z, seq(from=-4, to=6, by=5), include.lowest=T, right=FALSE)
cut(z, c(-4, 1, 6), labels=FALSE, include.lowest=TRUE)
pmin(x, 5) + pmax(x, z, 3L)
ns(x, knots=c(3, 5), Boundary.knots=c(2, 8))
x %in% f
0 + x %in% f
z * x %in% f
(x + z) %in% (f + k)
I(f %in% c("a", "b")) + I(!z %in% -1:3) + I(x * k %in% c("4", "12"))
poly(x, 2, raw=TRUE) + sin(pi * x / 7) + floor(x) + qlogis(plogis(z))
b
0 + b
b/x
x:b
x * b
0 + x + b + I(z > 0)
I(x > 5):z
f + f:b
b + b:f
b:I(z > 0):x
0 + b:I(z > 0)
I(!b):x + I(b * (z > 0)):z
ifelse(z > 0, b, TRUE):x
relevel(factor(k, levels=c(8, 99, 12, 4)), ref=3)
relevel(cut(x, c(-9, -5, 3, 6, Inf)), 3)
as.numeric(relevel(factor(k, levels=c(8, 99, 12, 4)), ref="4"))
C(factor(k), contr.helmert(3))
I(k == "4") + I("8" != k) + I(x == "3.5")
I(code == 2) + I(code != 7) + I(b == "TRUE")
I(code %in% c(2, 7)) + I(factor(k) == "12") + I(k %in% c("8", "x"))
ns(x, df=3)
splines::ns(x, 1)
0 + ns(x, df=4, intercept=TRUE)
ns(x, df=4, Boundary.knots=c(2, 8))
ns(x, knots=quantile(x, c(0.3, 0.6)))
cut(x, 3)
cut(x, quantile(x), include.lowest=TRUE)
cut(x, c(-Inf, median(x), Inf), labels=c("low", "high"))
as.numeric(factor(f))
I((x - mean(x, na.rm=TRUE)) / sd(x)))"
rows <- function(m) paste0("[", paste0("[", apply(signif(m, 9), 1, paste, collapse = ","), "]", collapse = ","), "]")
lines <- sapply(strsplit(terms, "\n")[[1]], function(term) {
  x <- model.matrix(lm(paste("y ~", term), d))
  sprintf('"%s": %s', gsub('"', '\\\\"', term), rows(x[c(1, 2, 3, 4, 11, 18), , drop = FALSE]))
})
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")
