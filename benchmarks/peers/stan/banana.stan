parameters { real x; real y; }
model {
  x ~ normal(1, 1);
  y ~ normal(square(x), 0.1);
}
