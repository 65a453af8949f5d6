// The dynamic Nelson-Siegel model. The six yields are collapsed to their generalized least squares estimate of the
// three factors, so the Kalman filter uses 3 x 3 matrices.
data {
  int row_count;
  matrix[6, row_count] y;
}
transformed data {
  vector[6] maturities = [3, 6, 12, 36, 60, 120]';
}
parameters {
  real<lower=0> decay;
  vector[3] mu;
  vector<lower=-1, upper=1>[3] phi;
  vector<lower=0>[3] state_var;
  vector<lower=0>[6] obs_var;
}
transformed parameters {
  real log_likelihood;
  {
    vector[6] discounts = exp(-decay * maturities);
    matrix[6, 3] loadings = rep_matrix(1, 6, 3);
    loadings[:, 2] = (1 - discounts) ./ (decay * maturities);
    loadings[:, 3] = loadings[:, 2] - discounts;
    matrix[3, 6] weighted_loadings = diag_pre_multiply(inv(obs_var), loadings)';
    matrix[3, 3] collapsed_covariance = inverse(weighted_loadings * loadings);
    matrix[3, row_count] collapsed = (collapsed_covariance * weighted_loadings) * y;
    real deviance = row_count * (sum(log(2 * pi() * obs_var)) - log_determinant(collapsed_covariance))
                    + sum(rows_dot_self(y - loadings * collapsed) ./ obs_var);
    matrix[3, 3] phi_products = phi * phi';
    matrix[3, 3] constant_covariance = add_diag(collapsed_covariance, state_var) + phi_products .* collapsed_covariance;
    matrix[3, 3] scaled_covariance = diag_pre_multiply(phi, collapsed_covariance);
    matrix[3, 3] innovation_covariance = add_diag(collapsed_covariance, state_var ./ (1 - square(phi)));
    vector[3] intercept = mu - phi .* mu;
    vector[3] predicted_mean = mu;
    // With R = collapsed_covariance and S = innovation_covariance, the filtered mean is the collapsed observation
    // minus R S^-1 innovation, and the filtered covariance is R - R S^-1 R.
    for (t in 1:row_count) {
      matrix[3, 3] precision = inverse(innovation_covariance);
      vector[3] observation = col(collapsed, t);
      vector[3] innovation = observation - predicted_mean;
      vector[3] weighted_innovation = precision * innovation;
      deviance += log_determinant(innovation_covariance) + dot_product(innovation, weighted_innovation);
      predicted_mean = intercept + phi .* observation - scaled_covariance * weighted_innovation;
      innovation_covariance = constant_covariance - scaled_covariance * precision * scaled_covariance';
    }
    log_likelihood = -deviance / 2;
  }
}
model {
  decay ~ lognormal(-2.8, 0.7);
  mu ~ normal([7, -1, 0], [3, 2, 2]);
  target += beta_lpdf(0.5 + phi / 2 | 10, 1.5);
  state_var ~ lognormal(-1.5, 1.5);
  obs_var ~ lognormal(-4, 1.5);
  target += log_likelihood;
}
