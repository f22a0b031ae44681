// Installs this suite's package, and packs the tarball once for all of its files.
import { installSuite } from '../../dev/install-suite.js'
import { tarball } from '../package/pack.js'

installSuite(new URL('.', import.meta.url))
await tarball()
