parameters { vector[100] y; }
model {
  y[1] ~ std_normal();
  y[2:100] ~ normal(0.9 * y[1:99], sqrt(0.19));
}
