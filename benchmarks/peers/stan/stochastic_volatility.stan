data { int centred; int rows; vector[rows] y; }
parameters { vector[rows] raw; real mu; real<lower=-1, upper=1> phi; real<lower=0> sigma; }
transformed parameters {
  vector[rows] h = raw;
  if (!centred) {
    h *= sigma;
    h[1] /= sqrt(1 - square(phi));
    for (t in 2:rows) h[t] += phi * h[t - 1];
    h += mu;
  }
}
model {
  sigma ~ cauchy(0, 5);
  mu ~ cauchy(0, 10);
  if (centred) {
    raw[1] ~ normal(mu, sigma / sqrt(1 - square(phi)));
    raw[2:rows] ~ normal(mu + phi * (raw[1:rows - 1] - mu), sigma);
  } else {
    raw ~ std_normal();
  }
  y ~ normal(0, exp(h / 2));
}
