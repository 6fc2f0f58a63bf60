data { int centred; int dim; }
parameters { real x; vector[dim - 1] raw; }
model {
  x ~ normal(0, 3);
  if (centred) raw ~ normal(0, exp(x / 2)); else raw ~ std_normal();
}
generated quantities { vector[dim - 1] y = centred ? raw : exp(x / 2) * raw; }
