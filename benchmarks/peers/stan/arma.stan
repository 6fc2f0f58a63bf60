data { int rows; vector[rows] y; }
parameters { real mu; real phi; real<lower=0> sigma; real theta; }
model {
  vector[rows] surprise;
  surprise[1] = y[1] - (mu + phi * mu);
  for (t in 2:rows) surprise[t] = y[t] - (mu + phi * y[t - 1] + theta * surprise[t - 1]);
  mu ~ normal(0, 10);
  phi ~ normal(0, 2);
  theta ~ normal(0, 2);
  sigma ~ cauchy(0, 2.5);
  target += normal_lpdf(surprise | 0, sigma);
}
