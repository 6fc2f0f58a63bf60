data { int centred; int rows; int columns; array[rows, columns] int y; }
parameters {
  vector[rows] raw_a; vector[rows] raw_b; real mu_b;
  real<lower=0> sigma_a; real<lower=0> sigma_b; real<lower=0> sigma_theta;
  vector[columns] raw_theta;
}
transformed parameters {
  vector[columns] theta = centred ? raw_theta : sigma_theta * raw_theta;
  vector[rows] a = exp(centred ? raw_a : sigma_a * raw_a);
  vector[rows] b = centred ? raw_b : mu_b + sigma_b * raw_b;
}
model {
  sigma_theta ~ cauchy(0, 2);
  sigma_a ~ cauchy(0, 2);
  sigma_b ~ cauchy(0, 2);
  mu_b ~ normal(0, 5);
  raw_theta ~ normal(0, centred ? sigma_theta : 1);
  raw_a ~ normal(0, centred ? sigma_a : 1);
  raw_b ~ normal(centred ? mu_b : 0, centred ? sigma_b : 1);
  for (i in 1:rows) y[i] ~ bernoulli_logit(a[i] * (theta - b[i]));
}
