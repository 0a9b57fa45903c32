require('./failover.cjs')(require('spillway'), require('spillway/net'));
