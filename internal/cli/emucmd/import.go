package emucmd

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/rawdisk"
	"flashemu/internal/emu/stack"
)

// transferred is the result of import and of export.
type transferred struct {
	Image     string `json:"image"`
	RawFile   string `json:"raw"`
	SizeBytes int64  `json:"size_bytes"`
	rawdisk.Moved
}

func importCommand() *cobra.Command {
	var drive driveFlags
	var asIs bool
	cmd := &cobra.Command{
		Use:   "import RAW IMAGE",
		Short: "Make a drive that holds a raw disk image",
		Long: `Make a new image, as create does, that begins with the bytes of RAW: a file, a
block device, a pipe, or - for standard input. The drive has no wear to show for
it. Blocks of zeros take no room and stay unmapped, unless --precondition maps them.

Without --size the drive is as long as RAW, in whole sectors. For a pipe it has the
profile's size. The rest of a longer drive reads as zeros; a shorter one is refused.`,
		Example: `  flashemu import disk.raw drive.img
  flashemu import disk.raw drive.img --profile qlc --size 64GiB --precondition steady
  xz -dc disk.raw.xz | flashemu import - drive.img --size 8GiB`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			source, err := rawdisk.Open(args[0], asIs)
			if err != nil {
				return err
			}
			defer source.Close()
			if !cmd.Flags().Changed("size") {
				source.Fit(&drive.plan.Drive)
			}
			ctx, stop := cmdline.Interruptible(cmd)
			defer stop()
			done := transferred{Image: args[1], RawFile: args[0]}
			if err := drive.fill(ctx, cmd, source, &done); err != nil {
				return err
			}
			return cmdline.Print(cmd, done, func(w io.Writer) {
				fmt.Fprintf(w, "Imported %s into %s: %s of data on a drive of %s.\n", source.Name, done.Image, units.Size(done.Data), units.Size(done.SizeBytes))
				if rest := done.SizeBytes - done.Raw; rest > 0 {
					fmt.Fprintf(w, "The drive is longer by %s, which reads as zeros.\n", units.Size(rest))
				}
			})
		},
	}
	drive.add(cmd, stack.None)
	cmd.Flags().BoolVar(&asIs, "as-is", false, "import RAW even if it looks like qcow2, an archive or another format")
	return cmd
}

// fill makes the image. It preconditions last, so that the data is what is scattered.
func (f *driveFlags) fill(ctx context.Context, cmd *cobra.Command, source *rawdisk.Source, done *transferred) error {
	im, err := image.Create(done.Image)
	if err != nil {
		return err
	}
	defer im.Abandon()
	empty := *f
	empty.precondition = stack.None
	s, err := empty.build(ctx, cmd, im)
	if err != nil {
		return err
	}
	disk := rawdisk.Disk{Queue: s.Queue, Device: s}
	progress := cmdline.NewProgress(cmd, "importing")
	done.SizeBytes = disk.Size()
	done.Moved, err = source.Import(ctx, disk, progress.Set)
	if progress.Close(); err == nil {
		err = s.Renew()
	}
	if err == nil {
		_, err = f.condition(ctx, cmd, s)
	}
	// The Ctrl-C that ends a pipe's writer must not pass for the end of its data.
	if err = cmp.Or(err, im.Sync(), ctx.Err()); err != nil {
		return fmt.Errorf("%s was not made: %w", done.Image, err)
	}
	return s.Close()
}
