/* global test */
test('loads and runs with no configuration', () => require('./application.cjs')(require('./required.cjs')), 60_000);
