// One AR(1) factor of unit variance. The observations are collapsed to their generalized least squares estimate of the
// factor, so the Kalman filter is scalar.
data {
  int row_count;
  matrix[4, row_count] y;
}
transformed data {
  vector[4] sums_of_squares = rows_dot_self(y);
}
parameters {
  real<lower=-1, upper=1> phi;
  real<lower=0> first_loading;
  vector[3] other_loadings;
  vector<lower=0>[4] obs_var;
}
transformed parameters {
  real log_likelihood;
  {
    vector[4] loadings = append_row(first_loading, other_loadings);
    real collapsed_var = inv(sum(square(loadings) ./ obs_var));
    row_vector[row_count] collapsed = (collapsed_var * loadings ./ obs_var)' * y;
    real deviance = row_count * (sum(log(2 * pi() * obs_var)) - log(collapsed_var))
                    + sum(sums_of_squares ./ obs_var) - dot_self(collapsed) / collapsed_var;
    real phi_squared = square(phi);
    real state_var = 1 - phi_squared;
    real predicted_mean = 0;
    real predicted_var = 1;
    vector[row_count] innovations;
    vector[row_count] innovation_vars;
    for (t in 1:row_count) {
      innovations[t] = collapsed[t] - predicted_mean;
      innovation_vars[t] = predicted_var + collapsed_var;
      real gain = predicted_var / innovation_vars[t];
      predicted_mean = phi * fma(gain, innovations[t], predicted_mean);
      predicted_var = fma(phi_squared, gain * collapsed_var, state_var);
    }
    log_likelihood = -(deviance + sum(log(innovation_vars)) + dot_product(innovations, innovations ./ innovation_vars)) / 2;
  }
}
model {
  target += beta_lpdf(0.5 + phi / 2 | 2, 2);
  first_loading ~ lognormal(0, 1);
  other_loadings ~ normal(0, 1);
  obs_var ~ lognormal(-1, 1.5);
  target += log_likelihood;
}
