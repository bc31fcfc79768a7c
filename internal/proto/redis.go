package proto

// RedisFunctions is the cache that holds the libraries of Redis functions.
const RedisFunctions = Reserved + "redis.functions"
