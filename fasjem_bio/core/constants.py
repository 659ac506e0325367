"""The constants that decide results, each with its reason. ``python -m benchmarks.stages`` shows what they are worth.

Sizes of blocks and guards against rounding change no result, and stand beside their code.
"""

# Shared by several steps

#: The error rate at which the method makes its own choices. It is fixed, so that q-values do not depend on `fdr`.
REFERENCE_FDR = 0.05
#: The pairs a gene has in the densest network that still counts as sparse. It sizes every list of pairs.
PAIRS_PER_GENE = 10
#: Chance puts 1 score in 80 past this: enough for a hint, or for a fault that the next step will look into.
NOTABLE_Z = 2.5
#: Chance puts 1 score in 370 past this: enough for a finding about one given pair.
CLEAR_Z = 3.0
#: Chance puts 1 score in 16,000 past this: enough to stand out among many pairs.
STRIKING_Z = 4.0
#: A pair with a smaller p-value is taken to be linked, where that only keeps it from being called indirect or absent.
PRESENT_PVALUE = 0.01
#: A correlation past this is an identity, not a measurement.
NEARLY_ONE = 0.999

# Moments

#: The θ of the negative binomial for Pearson residuals. It keeps abundant, variable genes from being clipped often.
THETA = 10.0
#: The bound on Pearson residuals, without which one cell with many counts of two rare genes would link them.
CLIP = 4.0
#: Residuals are rounded to bytes. Under this mean count the residual of a zero becomes zero: it spans so few steps
#: that rounding would make a stair of depth, alike in all such genes, which would link them among 100,000 cells.
RARE_COUNT = 0.01
#: The counts that the group's rate of a gene is worth in the rate of a donor, so that no rate is zero.
PRIOR_COUNTS = 1.0
#: With fewer cells behind a gene, one coincidence links it to another, and no correction of the tail holds.
CARRYING_CELLS = 5
#: A gene that fewer cells detect is silent. Unequal counts leave about half of them to carry its variance.
DETECTING_CELLS = 2 * CARRYING_CELLS
#: In a small group an ordinary gene could seem to rest on a few cells, so its kurtosis must pass this as well.
SPIKY_KURTOSIS = 10
#: With fewer genes, how unevenly noisy the cells are cannot be told from how the genes are linked.
GENES_FOR_INFLATION = 10
#: No gene counts as more of a cell's depth, since the correction would then be larger than what it corrects.
LARGEST_DEPTH_SHARE = 0.2
#: A gene with more of its values missing is silent. Two that lack the same fifth have z scores a tenth too wide.
MOST_MISSING = 0.2
#: So many cells show the shape of each gene, and what a pair depends on. No more are read again for either.
CELLS_FOR_SHAPE = 15_000

# The screen and FASJEM

#: With more genes than the first number, only the second number of variable ones go on, and those with a partner.
#: The first is where inverting starts to cost more than the screen. The variable genes keep the null unselected.
SCREEN_FROM, VARIABLE_GENES = 4000, 2000
#: The norm of K standard normal values is near √K, give or take 0.7, whatever K is. The threshold is this much more.
GROUP_MARGIN = 0.5
#: The threshold on the pooled correlation, in standard errors. It is low, since a shared edge is the likely kind.
POOLED_THRESHOLD = 1.25
#: How much a skewed gene is damped, whose chance correlations have a long tail and would fill the ranking.
SKEW_DAMPING = 4.0
#: The ridge lifts the smallest eigenvalue to the genes per cell, as noise grows with that, but within these bounds.
EIGENVALUE_FLOOR = (0.1, 3.0)
#: Inverting so few genes takes milliseconds, so nothing is saved by leaving some of them out.
INVERTED_IN_FULL = 500
#: The paper's grid of v has so many steps up to a typical variance.
PAPER_GRID = 1000
#: The shares of its diagonal that the paper's matrix must be able to lose. Collinear genes cannot meet the first.
PAPER_MARGINS = (0.1, 0.01, 1e-4)

# Tests

#: The false neighbours that a gene may expect. One that came from noise would absorb part of each true edge.
FALSE_NEIGHBORS_PER_GENE = 0.02
#: The neighbours of each gene that a pair is given. Each further one takes evidence from pairs inside a module.
NEIGHBORS = 10
#: From so many cells in the median group, a weak neighbour left out lets an indirect pair pass, so more are given.
MANY_CELLS, NEIGHBORS_OF_MANY_CELLS = 2000, 16
#: A group's own evidence counts this much beside the mean. Similar groups then get the same neighbours and compare.
OWN_EVIDENCE = 0.25
#: Each term that is fitted, be it a neighbour or a hidden factor, needs so many cells to be more than noise.
CELLS_PER_TERM = 3
#: The shortlist grows fourfold while more than this share of its weakest tenth passes, since others may lie beyond.
STILL_PASSING = 0.02
#: The most pairs times groups to test. It is fixed, so that the answer does not depend on the machine.
MOST_ROWS = 10_000_000
#: This share of the error budget always goes to ordinary pairs, so that none depends on a weight alone.
EVEN_SHARE = 0.2
#: Weights fall as this power of a pair's rank by shared partners. Above one, most of the budget goes to the first.
SUPPORT_DECAY = 1.3
#: The blend of weights starts as if so many passing pairs spoke for each source, which steadies it where few pass.
PSEUDO_PAIRS = 3
#: No weight lets a pair with a larger p-value pass, so none is worked out for it.
HOPELESS_PVALUE = 2 * REFERENCE_FDR

# Which groups have a pair

#: The sizes of edges in the prior step by this ratio. Groups vary about a size by enough to fill the gaps.
SIZE_RATIO, SIZE_SPREAD = 1.6, 0.25
#: In this share of its groups an edge has any other size or sign, so that a group's clear evidence always counts.
STRAY_SHARE = 0.05
#: Until more is learnt, a group has what all others have with this chance.
USUAL_PROPENSITY = 0.95
#: The mean propensity of all groups counts as so many pairs in that of each, which steadies it where few pass.
PROPENSITY_PAIRS = 4
#: Pairs that passed are doubted by at most this many times the error rate. False ones pass by looking shared.
DOUBT_MARGIN = 1.5
#: The prior is only a model of how groups share, so a row needs its own cells to get a smaller q-value than this.
LEAST_DOUBT = 0.001
#: A group is lent an edge only if this share of its cells detects each gene. Below that, counts may be ambient RNA.
EXPRESSING_SHARE = 0.1
#: The chance that a gene lacks all its usual edges in a group, and the share that it lacks otherwise.
UNLINKED_GENE, MISSING_EDGES = 0.05, 0.1
#: One pair raises the log odds that its gene is linked by at most this, so that it cannot vouch for all the others.
MOST_FROM_ONE_PAIR = 3.0
#: A group is lent an edge only if it measures this share of it. A half would take a tenth of the true rows along.
OWN_SHARE = 0.25

# Edges that may be technical

#: A pair depends on some cells if it loses this share of its covariance without them.
INFLUENTIAL_SHARE = 0.5
#: A technical measure is cut at these quantiles. The cells past the last are those that a strict filter would drop.
MEASURE_CUTS = (0.25, 0.5, 0.75, 0.9)
#: A measure matters from the first share of the rows, and plainly at the second. Clean cells stay under 1%.
TECHNICAL_SHARES = (0.015, 0.1)
#: A measure must account for the second number of rows or, where they are the larger share of all, for the first.
TECHNICAL_ROWS = (3, 10)
#: A gene marks another group if it is so many times higher there. Doublets and ambient RNA bring less than that.
MARKER_RATIO = 8
#: With fewer samples, every difference between them would be a pair that rests on one.
FEWEST_SAMPLES = 3

# The ranking under n_edges and lam

#: So many pairs times groups cost next to nothing to score anew, however few the genes.
FEW_ROWS = 40_000
#: This much of the first estimate stays, to rank the pairs that cannot be tested.
FIRST_ESTIMATE_KEPT = 0.02
#: A pair grows to at most this many times its first estimate, which alone is given all genes and so hidden factors.
MOST_GAIN = 1.2
#: In tuning, a gene is predicted from at most so many neighbours, which bounds the time for a dense network.
MOST_PREDICTORS = 32
#: The weight of the size of the model space in the extended BIC; Foygel and Drton's usual choice.
EBIC_GAMMA = 0.5

# Checks

#: Enough random pairs to see a fault, and four times as many to correct for one.
QUICK_SAMPLE, FULL_SAMPLE = 4000, 16_000
#: With fewer pairs a width is noise. With fewer genes, neighbours are a large part of all pairs.
FEWEST_PAIRS, FEWEST_GENES = 100, 40
#: Clean real data have nulls up to this wide, which are left alone.
TOLERATED_WIDTH = 1.08
#: Real programmes widen the null a little too. The correction fades in between these widths, so that it has no cliff.
FADING_WIDTHS = (1.1, 1.3)
#: Dependent cells are counted anew up to this width. Beyond it, some pairs rest on a few clumps of cells.
COUNTABLE_WIDTH = sum(FADING_WIDTHS) / 2
#: A pair is far out at so many widths, as 1 in 2,000 are in a normal null.
FAR_Z = 3.5
#: Past this width, or with ten times the pairs far out, a null is too far from normal to be mended by rescaling.
MENDABLE_WIDTH, MENDABLE_TAIL = 1.7, 0.005
#: With this share far out, rescaling leaves hundreds of false pairs, and the tests are withheld.
HOPELESS_TAIL = 3 * MENDABLE_TAIL
#: So many of the best-linked genes are each tested against so many random partners: less than one full sample.
HUBS, HUB_PARTNERS = 32, 400
#: The most factors that are sought, which bounds the time.
MOST_FACTORS = 100
#: A factor must stand out from noise that is so many times wider, since the edges add to the eigenvalues too.
NOISE_MARGIN = 1.5
#: The same for direct links, where nothing need be amiss. With less, over a tenth of a clean network goes as factors.
DIRECT_MARGIN = 2.0
#: A factor needs this eigenvalue however many the cells, or it would be no more than an edge or two.
WEAKEST_FACTOR = 2.0
#: An edge is set aside in a fit of factors if they leave this share of it. With less, a programme would drain away.
LEFT_OF_EDGE = 0.2
#: A factor is no hidden one if a single gene tells this share of all that the genes tell of it.
OBSERVED_FACTOR = 0.5
#: Fewer factors will do if they leave the null no wider than this beyond what all leave: four standard errors.
AS_WIDE = 0.03
#: Factors are taken out of the edges if this share of the pairs still passes. Real programmes take far more along.
PAIRS_KEPT = 0.9
#: A gene with less than this share of its variance left is a function of the factors, and falls silent.
LEAST_NOISE = 0.005
#: Up to so many samples in all, the data are taken for bulk, where replicates and hidden factors are the rule.
FEW_SAMPLES = 400
#: With fewer cells than this for each factor, further ones take the noise along, and can use up genes of sound data.
CELLS_PER_FACTOR = 10
#: The median gene of logged bulk data is less skewed than this. Smoothed single cells have fewer such genes than this.
SYMMETRIC, SYMMETRIC_GENES = 0.3, 1000
#: Factors leave the median gene of a bulk compendium at least this share of its variance, and of smoothed cells less.
LEFT_IN_BULK = 0.1
#: So many cells are compared with all others, each with its nearest neighbour and those from this rank on.
PROBES, DISTANT_RANK = 128, 20
#: Cells have copies if their nearest neighbour is this much of the way to being one. Those of one state stay below.
RESEMBLING = 0.15
#: A fault in this share of the genes is no accident, and in ten times as many it needs no second sign.
SOME_GENES, MANY_GENES = 0.01, 0.1

# What obs says

#: Chance puts a gene's shift between samples past this once in 50 studies, and that of two genes hardly ever.
SHIFT_PVALUE = 1e-5
#: Samples are allowed for once they could add this to a pair's z score. Real ones add far more, and random labels none.
LEAST_SHIFT = 1.0
#: Levels that cost no more than this share of the cells need not prove that they add to coarser ones.
CHEAP_LEVELS = 0.02
#: A group's samples are allowed for if that leaves this share of its cells. With less, its cells are the samples.
LEFT_OF_CELLS = 0.25
#: In a valley, scores are at most these shares as dense as at the main mode and at the upper one. A shoulder is none.
VALLEY_DEPTHS = (0.25, 0.75)
#: A bulk sample lacks at most this share of the genes that are high in another. Deep cells lack twice as many.
BULK_DROPOUT = 0.05
#: Rows of counts are bulk only with so many counts for each detected gene. Droplets have two to five.
BULK_COUNT = 15
#: The median gene of centred or corrected cells is more skewed than this, and that of logged bulk data far less.
SKEWED = 1.5
#: In pseudobulks, this share of the rows is the only one of its sample in its group and condition.
ONE_ROW_EACH = 0.9
#: No donor gives so many bulk samples.
CELLS_OF_A_DONOR = 20

# Tissue sections

#: A local mean costs one cell in so many. Patches of half that size leave less of a pattern, and cost twice as much.
CELLS_PER_LOCAL_TERM = 8
#: Planes miss a part of a pattern, and spill-over is measured with noise. They leave this share of what they remove.
LEFT_OF_PLACE = 0.5
#: So many cells of a group give the correlations with the patterns in. More would add only very weak ones.
CELLS_WITH_PATTERNS = 20_000
#: A group has at most so many patches, which bounds their memory. Beyond that, they grow.
MOST_PATCHES = 16_000
#: So many cells show a group's patterns, or this many times the root of their number, which keeps the error as small.
CELLS_FOR_PATTERNS = (3000, 10)
#: Where neighbours are needed, cells are drawn in squares of so many, which is eight patches.
CELLS_PER_SQUARE = 200
#: Genes differ in the reach of their patterns, and in the groups that have them, in no more ways than this.
PATTERN_RANK = 16
#: A cell touches about so many others, as a spot of Visium does.
MORAN_NEIGHBORS = 6
#: Fields of view lie on top of each other if nearest cells are in different ones this share as often as any two are.
OVERLAID = 0.5
#: So many cells of a group show which genes it has only from its neighbours.
CELLS_FOR_RATES = 5000
#: So many of a group's markers show how much of its RNA another group gets. Any of them may be the other's own too.
PUREST_MARKERS = 8
#: A gene is silent where so many times the RNA that was brought in would account for it, since genes spill unequally.
SPILT_MARGIN = 2
#: It must also be so many times higher in its source. Related types would otherwise seem to be made of each other.
SPILT_RATIO = 3

# Counting noise

#: The dispersion of a usual gene, which only weights the groups, and the least, which keeps corrections finite.
USUAL_DISPERSION, LEAST_DISPERSION = 0.3, 1e-3
#: The share by which the logarithm of a correction for depth may be wrong, since dispersions differ between groups.
DEPTH_SLACK = 0.15
#: Where the median gene has this much more than all of its variance from counting, the counts were not measured.
TOO_EVEN = 1.1

# Differences and changes

#: Two groups are separate samples if two of their cells share a sample this much less often than two of one group do.
SEPARATE = 0.5
#: Samples are paired unasked if this share of the donors has several conditions. Pairing leaves the others unused.
PAIRED_DONORS = 0.8
#: A batch joins a comparison unasked only with so many samples a level, since each level costs the test one of them.
SAMPLES_PER_BATCH = 3
#: With more levels than this a study is a screen: its control is sought by name, and its levels are fitted as means.
MANY_LEVELS = 10
#: With fewer samples, the error of their correlation is too far from normal to be tested.
SAMPLES_TO_CORRELATE = 10
#: A gene of bulk counts is correlated where this share of its variance is no counting noise, and so can be corrected.
LEAST_SIGNAL = 0.4
#: A change is one of coupling if the correlation surely changed, or if it seems to account for this share.
COUPLED_SHARE = 0.5
#: Counts of molecules never vary so many times more than Poisson's law in all faint genes. Those of reads do.
READS_PER_MOLECULE = 5

# Modules and conditions

#: A gene is linked to so many of its best correlates, which is enough for a walk to cross a module of hundreds.
CORRELATES = 10
#: A link needs this share of the last score that the other gene keeps, or all weak followers would join in the end.
NEARLY_MUTUAL = 2 / 3
#: A link needs this share of what either gene's most negative score has beyond chance. Depth makes links below that.
BESIDE_OPPOSITE = 0.5
#: Genes outside all programmes rise together as those lower the depth, which 100,000 cells show. It stays below this.
WEAKEST_CORRELATE = 0.04
#: A module is active in a group whose links have this share of their correlation in its best group.
ACTIVE_SHARE = 0.25
#: A walk takes so many steps, which cross a module, and stays put with this weight, so that odd and even steps mix.
WALK_STEPS, WALK_LAZINESS = 4, 0.3
#: Genes merge up to this mean cosine distance between their walks, at the default resolution.
FARTHEST_WALKS = 0.7
#: In a random set, a gene's stand-in is one of so many nearest in expression, since abundant genes correlate more.
ALIKE_GENES = 50
#: Classes of like abundance hold at least that many genes, and grow by this ratio, since the top ranks differ most.
CLASS_GROWTH = 1.5
#: A gene joins a further module only with this share of its best link. Noise in a score lends its neighbour less.
SECOND_MODULE = 0.5
#: A gene that has a module already needs WGCNA's usual correlation for another: it proves faint links with most.
SECOND_CORE_MODULE = 0.3
#: So many variable genes check the cells for a search of partners, and show their hidden factors.
CHECKED_GENES = 400
#: A sample says nothing of a gene that fewer of its cells detect: all such genes would follow depth, and each other.
DETECTED_IN_SAMPLE = 3
#: Chance puts less than one of two million pairs past this, so a pair that differs by it between arms gets tested.
DIFFERING_Z = 5.5
#: So many cells of an arm show any difference that could pass the correction over all possible pairs.
CELLS_TO_SCREEN = 4000
#: All possible pairs share this part of the error budget, which pays for those that the condition picked out.
OPEN_SHARE = 0.1
#: In the rest, a row counts by its squared z score over all cells, up to this, past which it is plainly an edge.
CLEAR_EVIDENCE = 30
#: An edge of one arm is half as strong in all cells. So the next pairs, to this q-value, get tested at this weight.
HINT_FDR, HINT_WEIGHT = 0.5, 0.1
#: So much of the error rate follows the other groups. A change of one group alone then needs at worst half the p-value.
SUPPORTED_SHARE = 0.5
#: The score that they give a change which is too faint in each, and the most weight that they can add.
SUPPORTING_Z, MOST_SUPPORT = 1.5, 20
#: With fewer cells in a group, a sample's own means leave too little to measure a link by.
CELLS_OF_A_SAMPLE = 3
#: The share of studies in which an effect that is called detectable would pass, as is usual when planning one.
WANTED_POWER = 0.8
#: A covariance is taken as it is up to this, or up to its noise. Beyond, samples differ by a factor, so it is logged.
LINEAR_COVARIANCE = 0.5
#: A row borrows at most this many times its own degrees of freedom, or three donors that agree would prove anything.
LENT_PER_OWN = 3
#: A window of time has about so many cells, which prove the stronger pairs. Three show a slope, and ten its shape.
CELLS_PER_WINDOW, WINDOWS = 250, (3, 10)
#: Other rows lend at most so many degrees of freedom, and one for so many rows, since they are not independent.
MOST_LENT, ROWS_PER_LENT = 30, 4
#: The usual variance between samples over the squared weight, which only weights the rows when the real one is fitted.
USUAL_SPREAD = 0.05
