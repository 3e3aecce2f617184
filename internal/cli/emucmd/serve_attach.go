package emucmd

import (
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/serve"
	"flashemu/internal/serve/attach"
)

var attachMethods = []string{string(attach.Auto), string(attach.NBD), string(attach.Loop)}

func addAttachFlags(cmd *cobra.Command, opts *attach.Options) {
	flags := cmd.Flags()
	flags.Var(cmdline.Choice((*string)(&opts.Method), attachMethods...), "attach", "also make the drive a block device; needs root")
	flags.Lookup("attach").NoOptDefVal = string(attach.Auto)
	flags.StringVar(&opts.Device, "device", "", "attach as this `NODE`, such as /dev/nbd3 (default: a free one)")
	flags.Var(cmdline.Size(&opts.BlockSize), "block-size", "logical block of the attached device: 512 (the default) or 4KiB")
}

// completeAttach checks the flags of --attach, and adds what follows from args.
func completeAttach(cmd *cobra.Command, args []string, opts *attach.Options) error {
	if opts.Method == "" {
		return refuseFlags(cmd, "needs --attach", "device", "block-size")
	}
	if len(args) > 0 && slices.Contains(attachMethods, args[0]) {
		if _, err := os.Stat(args[0]); err != nil {
			return usage.Errorf("there is no image named %q; to choose the method, write --attach=%[1]s", args[0])
		}
	}
	if cmd.Flags().Changed("block-size") && opts.BlockSize == 0 {
		return usage.Errorf("--block-size 0 is no block; use 512 or 4096")
	}
	opts.Images, opts.GuardArgs = args, guardArgs
	return opts.Check()
}

// printAttachedHints suggests first commands for the block device.
func printAttachedHints(w io.Writer, info serve.Info, stat result.Stat) {
	fmt.Fprintf(w, "\nIn another terminal, as root:\n")
	if stat.MappedBytes == 0 {
		// Only an empty drive gets a command that writes.
		fmt.Fprintf(w, "  mkfs.ext4 %s && mount %[1]s /mnt\n", info.Device)
	} else {
		fmt.Fprintf(w, "  fio --name=read --filename=%s --readonly --direct=1 --rw=randread --bs=4k --time_based --runtime=5\n", info.Device)
	}
	fmt.Fprintf(w, "  flashemu stat %s\n", cmdline.Quote(info.Control))
}
