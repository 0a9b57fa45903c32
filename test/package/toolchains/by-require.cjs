require('./application.cjs')(require('./required.cjs')).then(() => console.log('passed'));
