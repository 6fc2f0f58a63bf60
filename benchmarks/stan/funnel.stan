data { int centred; }
parameters { real x; vector[9] raw; }
transformed parameters { vector[9] y = centred ? raw : exp(x / 2) * raw; }
model {
  x ~ normal(0, 3);
  raw ~ normal(0, centred ? exp(x / 2) : 1);
}
