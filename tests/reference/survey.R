# Writes survey.json: a simulated survey, its replicate weights, and R's results for them.
# Run from the project's root: Rscript tests/reference/survey.R
suppressPackageStartupMessages({library(survey); library(jsonlite)})
set.seed(1)
psu <- rep(1:14, times = rep(c(2, 3, 4), length.out = 14))
n <- length(psu)
data <- data.frame(
  psu = psu, pair = (psu + 1) %/% 2, stratum = findInterval(psu, c(1, 3, 6, 10)),
  w = sample(20:60, n, TRUE), x = round(rnorm(n), 2), group = rep(c("a", "b"), length.out = n)
)
data$y <- round(10 + data$x + rnorm(14)[psu] + rnorm(n), 2)
data$hit <- rbinom(n, 1, 0.5)

design <- function(strata = NULL) svydesign(~psu, strata = strata, weights = ~w, data = data)
weights_of <- function(...) weights(as.svrepdesign(...), "analysis")
jkn <- as.svrepdesign(design(~stratum), "JKn")
signs <- hadamard(n) * 2 - 1
given <- list(
  jk1 = list(type = "JK1", repweights = weights_of(design(), "JK1")),
  jkn = list(type = "JKn", repweights = weights(jkn, "analysis"), rscales = jkn$rscales),
  brr = list(type = "BRR", repweights = weights_of(design(~pair), "BRR")),
  fay = list(type = "Fay", rho = 0.3, repweights = weights_of(design(~pair), "Fay", fay.rho = 0.3)),
  sdr = list(type = "successive-difference",
             repweights = data$w * (1 + (signs[2:(n + 1), ] - signs[c(3:(n + 1), 2), ]) / 2^1.5)),
  bootstrap = list(type = "bootstrap", repweights = weights_of(design(), "subbootstrap", replicates = 20))
)

results <- function(arguments, mse) {
  d <- suppressWarnings(do.call(svrepdesign, c(arguments, list(data = data, weights = ~w, mse = mse))))
  both <- function(fit) list(estimate = I(unname(coef(fit))), se = I(unname(as.vector(SE(fit)))))
  few <- subset(d, psu <= 9)
  list(
    df = degf(d), total = both(svytotal(~y, d)), mean = both(svymean(~y, d)),
    ratio = both(svyratio(~y, ~hit, d)), line = both(svyglm(y ~ x, d)),
    logit = both(svyglm(hit ~ x, d, family = quasibinomial(), epsilon = 1e-13)),
    totals_by = both(svyby(~y, ~group, d, svytotal)),
    domain = c(both(svytotal(~y, few)), df = qr(weights(few, "analysis"), tol = 1e-5)$rank - 1)
  )
}
methods <- lapply(given, function(arguments) list(
  weights = unname(t(as.matrix(arguments$repweights))),
  mean = results(arguments, FALSE), estimate = results(arguments, TRUE)
))
write_json(list(data = as.list(data), methods = methods), "tests/reference/survey.json",
           digits = 12, auto_unbox = TRUE)
