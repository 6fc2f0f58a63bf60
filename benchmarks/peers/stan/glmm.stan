data { int rows; int groups; array[rows] int group; vector[rows] x; array[rows] int y; }
parameters { real mu; real<lower=0> spread; real slope; vector[groups] level; }
model {
  mu ~ normal(0, 5);
  spread ~ normal(0, 1);
  slope ~ normal(0, 5);
  level ~ normal(mu, spread);
  y ~ poisson_log(level[group] + slope * x);
}
