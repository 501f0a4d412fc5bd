"""The experiments of "Blind error estimation for CUR approximation". docs/benchmarks.md has their tables.

They use those of DS1.hdf5 to DS8.hdf5 and als_71214078.hdf5 that are in the folder BLUESKY_CUR_DATA. Matrix
sizes, q and trial counts are the paper's wherever its text gives them. The rest is chosen here:

- Accuracy and leave-right-out use ranks 20 to 100. Generalized Nystrom has Gaussian sketches, the left one
  half as large again. The Frankenstein matrix is drawn once, and only its probes vary.
- The Chan matrix has 1 on the diagonal and -1 above. The paper does not name its skeleton. Here it is the
  leading rows and columns, whose residual is known exactly, and `blind_error` is given that residual's column
  norms in place of the ill-conditioned product. Coverage is at 10,000 x 10,000, averaged over ranks 50 to 500
  with 500 intervals each.
- For the variance, the matrix has 1000 columns, and rank 5 or a quarter of its shorter side. Four of the
  paper's ten heights and four of its ten values of q are run, both ends included.
- The bootstrap takes 1000 resamples and corrects for the finite population, which the paper offers as an
  option.
- On measured cubes, energies are drawn by leverage if fe_k_references.csv is in the folder and overlaps the
  scan, and otherwise uniformly. The plain CUR's residual on its own skeleton lines is added exactly. The
  paper plots DS1 and DS2, which are not among the manual's figures.
- For the worst case the paper has a theorem and no experiment.
"""
