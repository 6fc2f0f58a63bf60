data { int centred; vector[8] y; vector[8] sigma; }
parameters { real mu; real<lower=0> tau; vector[8] raw; }
transformed parameters { vector[8] theta = centred ? raw : mu + tau * raw; }
model {
  mu ~ normal(0, 5);
  tau ~ cauchy(0, 5);
  if (centred) raw ~ normal(mu, tau); else raw ~ std_normal();
  y ~ normal(theta, sigma);
}
