module.exports = {
  core: require('spillway'),
  leases: require('spillway/leases'),
  dynamodb: require('spillway/leases/dynamodb'),
  redis: require('spillway/leases/redis'),
  mysql: require('spillway/mysql'),
  net: require('spillway/net'),
  otel: require('spillway/otel'),
  patterns: require('spillway/patterns'),
  postgres: require('spillway/pg'),
  pg: require('pg'),
};
