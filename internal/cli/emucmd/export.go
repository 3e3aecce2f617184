package emucmd

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/rawdisk"
	"flashemu/internal/emu/stack"
)

func exportCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "export IMAGE RAW",
		Short: "Write what an image holds as a raw disk image",
		Long: `Write the bytes that a host would see to RAW, a new sparse file, or - for standard
output. The image is left as it is, and the read errors of worn flash do not get in
the way. Nothing is ever overwritten, and RAW appears only when it is whole.`,
		Example: `  flashemu export drive.img disk.raw
  flashemu export array.img - | sha256sum`,
		Args: cobra.ExactArgs(2),
		RunE: runExport,
	}
}

func runExport(cmd *cobra.Command, args []string) error {
	switch stream := args[1] == rawdisk.Stream; {
	case stream && cmdline.WantsJSON(cmd):
		return usage.Errorf("--json and the disk image cannot share standard output; name a file")
	case stream && term.IsTerminal(int(os.Stdout.Fd())):
		return usage.Errorf("standard output is a terminal; name a file, or pipe the disk image on")
	}
	s, err := stack.Open(args[0], image.Extract)
	if err != nil {
		return err
	}
	defer s.Image.Abandon()
	log := cmdline.Log(cmd)
	stat := s.Stat(false)
	for _, problem := range stat.MemberProblems() {
		log.Warn().Msg(problem)
	}
	disk := rawdisk.Disk{Queue: s.Queue, Device: s}
	progress := cmdline.NewProgress(cmd, "exporting")
	if args[1] == rawdisk.Stream {
		defer progress.Close()
		_, err := disk.ExportStream(cmd.Context(), cmd.OutOrStdout(), progress.Set)
		return err
	}
	ctx, stop := cmdline.Interruptible(cmd)
	defer stop()
	moved, err := disk.Export(ctx, args[1], progress.Set)
	if progress.Close(); err != nil {
		return err
	}
	return cmdline.Print(cmd, transferred{args[0], args[1], moved.Raw, moved}, func(w io.Writer) {
		fmt.Fprintf(w, "Exported %s to %s: %s of data in %s.\n", args[0], args[1], units.Size(moved.Data), units.Size(moved.Raw))
	})
}
