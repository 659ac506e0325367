# Writes the R objects of the tests, from simulated counts. Run it in this folder, with SeuratObject 5,
# SingleCellExperiment and HDF5Array installed: Rscript make.R seurat, and Rscript make.R bioconductor.
# Rscript make.R tissue needs Seurat itself, of version 4.3.
suppressMessages(library(Matrix))
# Gene g has the count g * c %% 7 in cell c, so that the tests need no copy of the values.
dense <- outer(1:6, 1:20) %% 7
dimnames(dense) <- list(c("ACTB", "JUN", "FOS", "CD3E", "MS4A1", "G\u00e9ne"), paste0("cell", 1:20))
counts <- as(dense, "CsparseMatrix")
about <- data.frame(
  type = factor(rep(c("T", "B"), 10), levels = c("T", "NK", "B")), donor = rep(c("d1", "d2"), each = 10),
  age = c(NA, 2:20), doublet = c(TRUE, NA, rep(FALSE, 18)), row.names = colnames(dense)
)
umap <- cbind(umap_1 = 1:20 / 2, umap_2 = -(1:20))
rownames(umap) <- colnames(dense)

if (commandArgs(TRUE) == "seurat") {
  suppressMessages(library(SeuratObject))
  make <- function(assay) {
    object <- CreateSeuratObject(assay, meta.data = about)
    object[["umap"]] <- CreateDimReducObject(umap, key = "umap_", assay = "RNA")
    object[["SCT"]] <- CreateAssayObject(counts = counts[1:4, ] * 2)
    DefaultAssay(object) <- "SCT"
    SetAssayData(object, assay = "RNA", layer = "data", new.data = as(log1p(dense), "CsparseMatrix"))
  }
  old <- make(CreateAssayObject(counts))
  # Code, raw bytes and environments, as the logs of commands hold them. None may be run.
  old@misc <- list(
    compiler::cmpfun(function(x) { for (i in x) if (i > 1) file.create("ran"); stop("ran") }), mean, sum, as.raw(1:9),
    y ~ x, new.env(), baseenv(), as.character(1:30), 1i, quote(system("touch ran"))
  )
  saveRDS(old, "seurat4.rds", version = 2)
  new <- make(CreateAssay5Object(counts))
  new[["RNA"]] <- split(new[["RNA"]], f = new$type)
  saveRDS(new, "seurat5-split.rds", compress = "xz")
  halves <- list(CreateSeuratObject(counts[1:5, 1:10]), CreateSeuratObject(counts[2:6, 11:20]))
  saveRDS(merge(halves[[1]], halves[[2]]), "seurat5-merged.rds", compress = "bzip2")
  turned <- t(dense)
  triplets <- as(counts, "TsparseMatrix")
  by_row <- as(counts, "RsparseMatrix")
  whole <- `storage.mode<-`(dense, "integer")
  table <- as.data.frame(dense)
  save(counts, dense, turned, triplets, by_row, whole, table, about, file = "matrices.RData")
  saveRDS(dense, "text.rds", ascii = TRUE)
} else if (commandArgs(TRUE) == "tissue") {
  suppressMessages({ library(Seurat); library(SingleCellExperiment) })
  # Cell c lies at x = c and y = 100 + 2c.
  places <- data.frame(x = 1:20, y = 100 + 2 * 1:20, cell = colnames(dense), row.names = colnames(dense))
  with_images <- function(...) { object <- CreateSeuratObject(counts); object@images <- list(...); object }
  view <- function(cells) CreateFOV(places[cells, ], type = "centroids", assay = "RNA")
  spots <- function(cells) new("VisiumV1", assay = "RNA", key = "slice_", scale.factors = scalefactors(1, 1, 1, 1), coordinates = with(
    places[cells, ], data.frame(tissue = 1L, row = 0L, col = 0L, imagerow = y, imagecol = x, row.names = cell)
  ))
  corners <- with(places, data.frame(x = rep(x, each = 4) + c(-1, 1, 1, -1), y = rep(y, each = 4) + c(-1, -1, 1, 1)))
  cropped <- with_images(zoom = view(3:6), fov = view(20:1))
  visium <- with_images(B = spots(13:20), A = spots(12:1))
  beads <- with_images(puck = new("SlideSeq", assay = "RNA", key = "puck_", coordinates = places[1:19, 1:2]))
  outlines <- with_images(fov = CreateFOV(cbind(corners, cell = rep(places$cell, each = 4)), "segmentation", assay = "RNA"))
  # SpatialExperiment adds no slot to this class, and keeps its coordinates here.
  experiment <- SingleCellExperiment(list(counts = counts))
  int_colData(experiment)$spatialCoords <- as.matrix(places[, 1:2])
  save(cropped, visium, beads, outlines, experiment, file = "tissue.RData", compress = "xz")
} else {
  suppressMessages({ library(SingleCellExperiment); library(HDF5Array) })
  sce <- SingleCellExperiment(
    list(logcounts = log1p(dense), counts = counts), colData = about, reducedDims = list(UMAP = umap),
    rowData = DataFrame(length = 1:6 * 100), altExps = list(ADT = SummarizedExperiment(list(counts = dense[1:2, ])))
  )
  saveRDS(sce, "sce.rds")
  saveRDS(SummarizedExperiment(list(dense), colData = about), "se.rds")
  on_disk <- writeHDF5Array(dense, "values.h5", "counts", with.dimnames = TRUE)
  on_disk@seed@filepath <- "values.h5"
  saveRDS(on_disk, "on-disk.rds")
  file.remove("values.h5")
}

# A tibble has no row names, so its genes are in a column.
tibble <- data.frame(gene = c("JUN", "FOS", "TBP"), S1 = c(5L, 0L, 2L), S2 = c(1, 7, 0))
class(tibble) <- c("tbl_df", "tbl", "data.frame")
saveRDS(tibble, "tibble.rds")
