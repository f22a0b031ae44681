import { installSuite } from '../../dev/install-suite.js'

installSuite(new URL('.', import.meta.url))
