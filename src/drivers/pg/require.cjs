// For `loadPeer`, which says why this is CommonJS.
/** @type {() => unknown} */
module.exports = () => require('pg');
