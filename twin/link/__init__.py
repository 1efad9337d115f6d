"""IEC 60870-5-104: the plant as an outstation, and the estimator as a master."""
