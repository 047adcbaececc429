# Writes club_sandwich.json: a small panel, and clubSandwich's CR2 results for it.
# Run from the repository's root: Rscript tests/reference/club_sandwich.R

library(clubSandwich)

set.seed(1)
g <- rep(1:9, c(2, 3, 3, 4, 5, 6, 8, 12, 29))
n <- length(g)
d <- data.frame(g = g, row = 1:n, t = sample(4, n, TRUE), z = round(rnorm(n), 2))
d$x <- round(2 * d$z + rlnorm(n), 2)
d$v <- round(rnorm(n), 2)
d$y <- round(d$x + rnorm(9)[g] + rnorm(n), 2)
d$w <- round(runif(n, 0.2, 5), 2)
d$by_g <- g %% 4 + 1

models <- list(
  "y ~ x + v" = y ~ x + v,
  "y ~ x + v + C(g)" = y ~ x + v + factor(g),
  "y ~ x + v | g" = y ~ x + v + factor(g),
  "y ~ x + v | t" = y ~ x + v + factor(t),
  "y ~ x + v | g + t" = y ~ x + v + factor(g) + factor(t),
  "y ~ v + [x ~ z]" = y ~ x + v | z + v,
  "y ~ v + [x ~ z] | g" = y ~ x + v + factor(g) | z + v + factor(g)
)
cases <- list()
for (name in names(models)) for (weights in c("", "w", "by_g")) for (unit in c("row", "g")) {
  arguments <- list(models[[name]], data = d)
  if (weights != "") arguments$weights <- d[[weights]]
  fit <- do.call(if (grepl("[", name, fixed = TRUE)) AER::ivreg else lm, arguments)
  test <- coef_test(fit, "CR2", cluster = d[[unit]], coefs = c("x", "v"))
  cases[[length(cases) + 1]] <- list(
    formula = name, weights = weights, unit = unit,
    se = test$SE, df = test$df_Satt, p = test$p_Satt
  )
}
jsonlite::write_json(
  list(data = as.list(d), cases = cases), "tests/reference/club_sandwich.json",
  auto_unbox = TRUE, digits = NA
)
