# Writes the package's small data sets. Run from the project's root.
data(larynx, tongue, package = "KMsurv")
data(gehan, package = "MASS")
for (name in c("larynx", "tongue", "gehan")) {
  write.csv(get(name), sprintf("coxformula/datasets/%s.csv", name), row.names = FALSE, quote = FALSE)
}
