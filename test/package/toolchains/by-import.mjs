import application from './application.cjs';
import * as imported from './imported.mjs';

application(imported).then(() => console.log('passed'));
