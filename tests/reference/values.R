# Writes values.json. Run from the project's root: Rscript tests/reference/values.R
suppressPackageStartupMessages({
  library(boot); library(sandwich); library(lmtest); library(quantreg); library(jsonlite)
})
crime <- read.csv("data/crime.csv")
un <- na.omit(read.csv("data/un.csv"))
vietnam <- read.csv("data/vietnam.csv.gz")
model <- violent ~ poverty + single + metro + white + highschool
fit <- lm(model, crime)
se <- function(covariance) unname(sqrt(diag(covariance)))

modelr_rows <- function(n, B, seed, kind) {
  suppressWarnings(set.seed(seed, sample.kind = kind))
  last <- modelr::bootstrap(data.frame(x = seq_len(n)), B)$strap[[B]]$idx - 1
  list(n = n, B = B, seed = seed, kind = tolower(kind), last_rows = tail(last, 8))
}
streams <- list()
for (kind in c("Rejection", "Rounding")) {
  for (case in list(c(51, 6000, 8675309), c(64, 3, -5), c(40000, 5, 1), c(70000, 3, 2))) {
    streams <- c(streams, list(modelr_rows(case[1], case[2], case[3], kind)))
  }
}

# boot.ci on the resamples that tb.r_seed(1) draws.
set.seed(1, sample.kind = "Rejection")
rows <- replicate(999, sample(nrow(crime), replace = TRUE))
slope <- function(data, i) {
  own <- lm(violent ~ poverty, data[i, ])
  c(coef(own)[2], vcovHC(own, "HC3")[2, 2])
}
resampled <- boot(crime, slope, 999)
resampled$t <- t(apply(rows, 2, function(i) slope(crime, i)))
intervals <- boot.ci(resampled, type = c("norm", "stud"))

food <- lm(lnrlfood ~ lntotal + hhsize + sex + farm, vietnam)
mortality <- lm(infant_mortality ~ gdp, un)
median_fit <- rq(infant_mortality ~ gdp, data = un)
write_json(
  list(
    streams = streams,
    normal = intervals$normal[2:3],
    studentized = intervals$student[4:5],
    hc = sapply(paste0("HC", 0:3), function(k) se(vcovHC(fit, k)), simplify = FALSE),
    cluster = se(vcovCL(food, ~commune)),
    newey_west = se(NeweyWest(mortality, lag = 4, prewhite = FALSE)),
    breusch_pagan_original = unname(bptest(fit, studentize = FALSE)$statistic),
    lad = unname(coef(median_fit)),
    lad_r = cor(un$gdp, resid(median_fit))
  ),
  "tests/reference/values.json", digits = NA, auto_unbox = TRUE, pretty = TRUE
)
