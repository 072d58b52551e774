"""How the sample was drawn, and the one routine that turns influence into a covariance."""
