package shoal

// Majority is the [Config.Quorum] that stands for more than half of the members, as a
// majority last agreed them. It follows joins, Shutdowns and failures by itself,
// so two sides of a partition cannot both meet it, even in a deploy's surge.
//
// A node that has just started serves once it has joined a cluster that has its
// quorum, or reaches most of the addresses that its seeds resolve to. One with no
// seeds serves alone until it meets others. If most members are lost at once,
// the rest refuse until nodes start at the lost addresses, or until all of them
// have been restarted.
const Majority = -1
