# Two-way clustered standard errors from the sandwich package, on simulated data.
# Run in this folder: Rscript two_way.R
library(sandwich)
set.seed(1)
d <- expand.grid(firm = 1:14, year = 1:12)
d <- d[sample(nrow(d), 150, replace = TRUE), ]
shock <- function() rnorm(14)[d$firm] + rnorm(12)[d$year] + rnorm(nrow(d))
d$x <- round(shock(), 3)
d$y <- round(d$x + shock(), 3)
d$w <- round(runif(nrow(d), 0.5, 2), 2)
d$hit <- as.numeric(d$y > 0)
rownames(d) <- NULL
se <- function(fit) sqrt(diag(vcovCL(fit, cluster = ~ firm + year, type = "HC1")))
values <- list(
  data = as.list(d),
  ols = se(lm(y ~ x, d)),
  weighted = se(lm(y ~ x, d, weights = w)),
  logit = se(glm(hit ~ x, binomial, d, epsilon = 1e-14))
)
jsonlite::write_json(values, "two_way.json", digits = 12)
