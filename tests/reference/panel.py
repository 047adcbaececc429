"""Write panel.json: pyfixest's fits to the test panel, and R's ivreg on resamples.

python tests/reference/panel.py    (needs pyfixest, and R with AER and jsonlite)
"""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pyfixest

import tidyboot as tb

sys.path.insert(0, str(Path(__file__).parents[1]))
from helpers import panel

FORMULAS = {
    "y ~ x + d | unit": "y ~ x + d | unit",
    "y ~ x + d | unit + year": "y ~ x + d | unit + year",
    "y ~ x + d | unit + state:year": "y ~ x + d | unit + state^year",
    "y ~ x + d | year + firm + unit": "y ~ x + d | year + firm + unit",
    "y ~ x + [d ~ z + z2]": "y ~ x | d ~ z + z2",
    "y ~ x + [d ~ z] | unit + year": "y ~ x | unit + year | d ~ z",
}
ERRORS = {"classical": "iid", "HC1": "hetero"}
IVREG = """
suppressMessages(library(AER))
rows <- read.csv(commandArgs(TRUE))
fit <- function(r) {
  m <- ivreg(y ~ x + d | x + z + z2, data = r, weights = w)
  se <- function(v) unname(sqrt(diag(v)))
  list(estimate = unname(coef(m)), classical = se(vcov(m)),
       HC0 = se(vcovHC(m, "HC0")), HC1 = se(vcovHC(m, "HC1")),
       cluster = se(vcovCL(m, r$cluster_draw, type = "HC1")))
}
cat(jsonlite::toJSON(unname(lapply(split(rows, rows$resample), fit)), digits = NA))
"""

warnings.simplefilter("ignore")
data, fits = panel().to_pandas(), []
for ours, theirs in FORMULAS.items():
    for weights in (None, "w"):
        for se in ("classical", "HC1", "unit", "state", "year"):
            vcov = ERRORS.get(se, {"CRV1": se})
            fit = pyfixest.feols(theirs, data, vcov, weights=weights, fixef_tol=1e-12)
            table = fit.tidy().loc[["x", "d"], ["Estimate", "Std. Error", "Pr(>|t|)"]]
            numbers = [[float(f"{v:.11g}") for v in row] for row in table.to_numpy()]
            fits.append([ours, weights, se, int(fit._N), numbers])
with tempfile.NamedTemporaryFile(suffix=".csv") as file:
    tb.bootstrap(panel(), 3, seed=1, cluster="unit").write_csv(file.name)
    ivreg = json.loads(subprocess.check_output(["Rscript", "-e", IVREG, file.name]))
text = json.dumps({"pyfixest": fits, "ivreg": ivreg})
Path(__file__).with_suffix(".json").write_text(text + "\n")
