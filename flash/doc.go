// Package flash models NAND flash below the translation layer. A [Media] has a
// [Geometry] of channels, dies and planes, and runs each [Op] (read, program or
// erase) through their queues with the given [Timing] and [Features]. An
// [ErrorModel] says how many bits a worn block gets wrong, and an [ECC] how many
// retries that costs.
//
// The package knows nothing of contents or addresses: an Op names only the die,
// plane and row that it occupies.
package flash
