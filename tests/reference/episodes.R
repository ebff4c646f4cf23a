# Three merges in turn, for answers.R. The column g says which table a row belongs to.
merged <- function(case, data) {
  tables <- split(data, data$g)
  spells <- tables$spells
  out <- tmerge(spells["id"], spells, id = id, tstart = start, tstop = time, cause = event(time, value))
  out <- tmerge(out, tables$lab, id = id, lab = tdc(time, value))
  out <- tmerge(out, tables$infect, id = id, infect = event(time))
  out <- tmerge(out, tables$dose, id = id, dose = tdc(time, value))
  as.list(as.data.frame(out)[c("id", "tstart", "tstop", "cause", "lab", "infect", "dose")])
}
