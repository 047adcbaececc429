"""The README's example: bootstrap standard errors beside those of OLS."""

import tidyboot as tb

crime = tb.load_crime()
boots = tb.bootstrap(crime, 1000, seed=1)  # 51,000 rows: 1,000 resamples of 51
fits = tb.fit_each(boots, "violent ~ poverty + single + metro + white + highschool")
summary = tb.summarize_terms(fits)
print(summary)
tb.plot_terms(summary).save("crime_terms.png", verbose=False)
