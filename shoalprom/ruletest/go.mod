module github.com/shoalcache/shoal/shoalprom/ruletest

go 1.26.0
